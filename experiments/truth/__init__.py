"""Values and Greeks by other means than rbffd's, each with its own uncertainty. They share only the models' fields."""
