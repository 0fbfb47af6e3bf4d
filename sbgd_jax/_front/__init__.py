"""The front doors: they check and flatten what users pass, and shape what comes back."""
