"""What single columns show before a model is chosen: their support, and the cap that they move."""
