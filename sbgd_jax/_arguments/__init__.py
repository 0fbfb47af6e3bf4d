"""From the arguments as users write them to flat arrays, with an error for each mistake."""
