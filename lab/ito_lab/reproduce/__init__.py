"""The paper's three tables and its figure, as studies."""
