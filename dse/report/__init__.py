"""Tables, figures, TensorBoard events and the interactive view."""
