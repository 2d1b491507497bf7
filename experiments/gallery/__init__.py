"""The pictures of the manual, and its page of the API."""
