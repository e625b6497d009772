"""What the viewer shows and does, as plain data. Nothing here imports napari or Qt."""
