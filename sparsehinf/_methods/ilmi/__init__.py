"""The paper's methods: iterated linear matrix inequalities."""
