"""Reading and writing model files, data tables and results."""
