"""MATLAB files: the small language of case files, and `.mat` files."""
