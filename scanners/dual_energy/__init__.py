"""Dual-energy CT of luggage, after Martin, Karl and Ishwar."""
