"""From a long data frame to checked arrays of visits by patients. All cleaning of input happens here."""
