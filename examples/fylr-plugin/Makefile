# With wasi-sdk: make CC="$WASI_SDK_PATH/bin/clang"
ifeq ($(origin CC),default)
CC = clang --target=wasm32-wasi
endif
CFLAGS ?= -O2 -Wall -Wextra

server/count.wasm: server/count.c
	$(CC) $(CFLAGS) -s -o $@ server/count.c

.PHONY: clean
clean:
	rm -f server/count.wasm
