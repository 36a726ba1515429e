"""What agents say to each other, and who may say and read it."""
