"""Cedar: what people may reach, and what nobody may."""
