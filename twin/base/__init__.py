"""What every layer shares: errors, components, threads and plug-ins."""
