// In place of musl's for x86-64, which start slowly and compare byte by byte. Most of nzbox's copies are short.

#include <stddef.h>
#include <stdint.h>

typedef unsigned char byte;
typedef byte Chunk __attribute__((vector_size(16)));

#define LOAD(type, from) ({ type value; __builtin_memcpy(&value, from, sizeof value); value; })
#define STORE(to, value) __builtin_memcpy(to, &(value), sizeof(value))

// For a length from one to two of the type. It loads both ends before it stores, so the places may overlap.
#define MOVE_BOTH_ENDS(type) ({ \
    type first = LOAD(type, from), last = LOAD(type, from + length - sizeof(type)); \
    STORE(to, first); \
    STORE(to + length - sizeof(type), last); \
})

typedef byte Two __attribute__((vector_size(32)));
typedef byte Four __attribute__((vector_size(64)));

void *memmove(void *destination, const void *source, size_t length) {
    byte *to = destination;
    const byte *from = source;
    if (length <= 16) {
        if (length >= 8) MOVE_BOTH_ENDS(uint64_t);
        else if (length >= 4) MOVE_BOTH_ENDS(uint32_t);
        else if (length >= 2) MOVE_BOTH_ENDS(uint16_t);
        else if (length) *to = *from;
    } else if (length <= 32) {
        MOVE_BOTH_ENDS(Chunk);
    } else if (length <= 64) {
        MOVE_BOTH_ENDS(Two);
    } else if ((uintptr_t)to - (uintptr_t)from >= length) {
        Four last = LOAD(Four, from + length - 64);
        for (size_t at = 0; at < length - 64; at += 64) {
            Four next = LOAD(Four, from + at);
            STORE(to + at, next);
        }
        STORE(to + length - 64, last);
    } else {
        Four first = LOAD(Four, from);
        for (size_t end = length; end > 64; end -= 64) {
            Four next = LOAD(Four, from + end - 64);
            STORE(to + end - 64, next);
        }
        STORE(to, first);
    }
    return destination;
}

int memcmp(const void *first, const void *second, size_t length) {
    const byte *a = first, *b = second;
    for (; length >= 16; a += 16, b += 16, length -= 16) {
        if ((LOAD(uint64_t, a) ^ LOAD(uint64_t, b)) | (LOAD(uint64_t, a + 8) ^ LOAD(uint64_t, b + 8))) break;
    }
    for (; length >= 4 && LOAD(uint32_t, a) == LOAD(uint32_t, b); a += 4, b += 4) length -= 4;
    for (; length; a++, b++, length--) {
        if (*a != *b) return *a - *b;
    }
    return 0;
}

void *memcpy(void *, const void *, size_t) __attribute__((alias("memmove")));
int bcmp(const void *, const void *, size_t) __attribute__((alias("memcmp")));
