"""What puts an offer to the test: the references that it is compared with, and validation in AC."""
