"""What goes on an advice sheet, for each kind of stock."""
