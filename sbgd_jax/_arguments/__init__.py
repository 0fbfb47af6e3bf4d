"""Reading and checking what users pass, with the messages for what is wrong in it."""
