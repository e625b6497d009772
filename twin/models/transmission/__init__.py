"""Line integrals along the direct rays."""
