"""The pure function from a state to the `Scene` that napari, the figures and the web page draw."""
