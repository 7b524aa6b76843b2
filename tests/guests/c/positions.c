// Reads, writes, seeks and polls in a seeded order, and prints each result. It never calls fstat.
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static unsigned roll(unsigned sides) {
    static unsigned state = 1;
    state = state * 1103515245 + 12345;
    return (state >> 16) % sides;
}

int main(void) {
    char path[4096];
    snprintf(path, sizeof path, "%s/file", getenv("NZBPP_DIRECTORY"));
    for (int round = 0; round < 300; round++) {
        int file = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0666);
        if (write(file, "ABCDEFGHIJKLMNOP", 16) != 16 || close(file)) return 94;
        file = open(path, O_RDWR);
        for (int step = 0; step < 7; step++) {
            char bytes[4] = "";
            switch (roll(9)) {
            case 0: case 1: printf("read %d %s, ", (int)read(file, bytes, 3), bytes); break;
            case 2: case 3: printf("write %d, ", (int)write(file, "xyz", 1 + roll(3))); break;
            case 4: printf("seek %d, ", (int)lseek(file, roll(16), SEEK_SET)); break;
            case 5: printf("end %d, ", (int)lseek(file, 0, SEEK_END)); break;
            case 6: printf("before the start %d, ", (int)lseek(file, -128, SEEK_END)); break;
            case 7: printf("tell %d, ", (int)lseek(file, 0, SEEK_CUR)); break;
            default: printf("poll %d, ", poll(&(struct pollfd){file, POLLIN, 0}, 1, -1));
            }
        }
        char whole[64] = "";
        if (pread(file, whole, 63, 0) < 0 || close(file)) return 94;
        puts(whole);
    }
    return 93;
}
