"""What is to be added up: a book of risks, a number of claims, and so on."""
