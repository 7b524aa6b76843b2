# Each target installs what it needs, and says so.

.PHONY: demo test lint bench dist

demo:
	@scripts/demo

test:
	@scripts/test

lint:
	@scripts/lint

bench:
	@scripts/bench

dist:
	@scripts/dist
