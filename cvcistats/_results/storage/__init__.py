"""Results and models as plain data, in files and in pickles."""
