"""Archives, MATLAB exports and pattern files, from and to arrays and plain records."""
