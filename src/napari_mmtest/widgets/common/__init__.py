"""Controls, dialogs and base classes that several tabs use."""
