# Each target installs what it needs, and says so.

.PHONY: demo test lint

demo:
	@scripts/demo

test:
	@scripts/test

lint:
	@scripts/lint
