"""The pictures on the pages. They are PNG, whose size does not grow with the array."""
