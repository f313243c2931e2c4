"""What is to be solved: linear limits on controls, and the errors that they must hold under."""
