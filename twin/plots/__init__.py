"""Every drawing, chart and picture."""
