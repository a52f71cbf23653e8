"""The steps from one state to the next: opening data, running the analyses, editing domains."""
