"""How fast is a worker? Its power v(t), and the work that this allows."""
