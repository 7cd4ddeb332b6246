"""Small things that every layer may use, and that know no array."""
