"""How a reading varies about the field."""
