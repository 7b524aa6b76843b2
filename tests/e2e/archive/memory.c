// Checks packaging/static/memory.c against byte-by-byte loops. It fails an assertion, or exits with 0.

#include <assert.h>

#include "../../../packaging/static/memory.c"

static int sign(int number) { return (number > 0) - (number < 0); }

int main(void) {
    enum { SIZE = 640, START = 160 };
    static byte got[SIZE];
    for (size_t length = 0; length <= 300; length++) {
        for (size_t to = 0; to <= 2 * START; to++) {
            for (size_t at = 0; at < SIZE; at++) got[at] = at % 251;
            assert((to % 2 ? memmove : memcpy)(got + to, got + START, length) == got + to);
            for (size_t at = 0; at < SIZE; at++) assert(got[at] == (at - to < length ? at - to + START : at) % 251);
        }
        // The difference may also lie just past the end.
        for (size_t place = 0; place <= length; place++) {
            byte *a = got + 1, *b = got + SIZE / 2;
            for (size_t at = 0; at <= length; at++) a[at] = b[at] = at;
            a[place] = 200, b[place] = 100;
            b[place + 1] = 255;
            assert(sign(memcmp(a, b, length)) == (place < length) && sign(memcmp(b, a, length)) == -(place < length));
        }
    }
}
