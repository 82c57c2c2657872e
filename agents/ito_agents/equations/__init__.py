"""The paper's equations as pure functions, and the update rules that are built from them."""
