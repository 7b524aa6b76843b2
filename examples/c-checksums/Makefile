# With wasi-sdk: make CC="$WASI_SDK_PATH/bin/clang"
ifeq ($(origin CC),default)
CC = clang --target=wasm32-wasi
endif
CFLAGS ?= -O2 -Wall -Wextra

c-checksums.wasm: main.c
	$(CC) $(CFLAGS) -s -o $@ main.c

.PHONY: clean
clean:
	rm -f c-checksums.wasm
