"""How far a learnt model may be off."""
