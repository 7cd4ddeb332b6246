"""One step of reweighting after any fit."""
