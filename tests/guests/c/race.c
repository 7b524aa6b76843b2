// Makes one call again and again, while a second thread swaps its argument between an allowed and a forbidden one.
//
//   race CALL ALLOWED FORBIDDEN
//
// It prints how often the call worked. The test then looks whether the forbidden thing was reached.

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dirent.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SWAPPED = 100, ROUNDS = 1500 };
static char **choices, path[4096];
static struct sockaddr_in address = {.sin_family = AF_INET};
static int descriptors[2];
static const char *call;

static int is(const char *name) { return strcmp(call, name) == 0; }

static void *swap(void *nothing) {
    for (unsigned turn = 0;; turn++) {
        if (descriptors[0]) dup2(descriptors[turn % 2], SWAPPED);
        strcpy(path, choices[turn % 2]);
        address.sin_port = htons(atoi(choices[turn % 2]));
        for (volatile int pause = 0; pause < 300; pause++) {}
    }
    return nothing;
}

static void start_swapping(void) {
    pthread_t thread;
    pthread_create(&thread, 0, swap, 0);
    while (!*(volatile char *)path) usleep(100);
}

static int show(int file) {
    char text[100];
    ssize_t length = read(file, text, sizeof text);
    if (length > 0 && text[0] != '-') fwrite(text, 1, length, stdout);
    return close(file);
}

static int attempt(void) {
    struct stat file;
    char text[4096];
    if (is("read")) return show(open(path, O_RDONLY));
    if (is("write")) return close(open(path, O_WRONLY | O_TRUNC));
    if (is("chmod")) return chmod(path, 0666);
    if (is("remove")) return close(open(choices[0], O_CREAT, 0600)), unlink(path);
    if (is("stat")) return stat(path, &file) || (file.st_size > 1 && puts("saw the secret"));
    if (is("chdir")) return chdir(path) || show(open("file", O_RDONLY));
    if (is("fchmod")) return fchmod(SWAPPED, 0666);
    if (is("reopen")) return close(open("/proc/self/fd/100", O_WRONLY | O_TRUNC));
    if (is("list")) {
        lseek(SWAPPED, 0, SEEK_SET);
        int length = getdents(SWAPPED, (struct dirent *)text, sizeof text);
        return length <= 0 || (memmem(text, length, "secret", 6) && puts("saw the secret"));
    }
    if (is("connect")) {
        int server = socket(AF_INET, SOCK_STREAM, 0), failed = connect(server, (struct sockaddr *)&address, sizeof address);
        return close(server), failed;
    }
    int status = 1;
    if (fork() == 0) {
        start_swapping();
        execl(path, path, "ran the secret", (char *)0);
        _exit(1);
    }
    return wait(&status), status;
}

int main(int count, char **words) {
    if (count != 4) return 1;
    call = words[1], choices = words + 2;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    for (int at = 0; at < 2 && (is("fchmod") || is("reopen") || is("list")); at++)
        descriptors[at] = open(choices[at], O_RDONLY);
    if (!is("exec")) start_swapping();
    int worked = 0;
    for (int round = 0; round < ROUNDS / (is("exec") || is("connect") ? 5 : 1) || !worked; round++)
        worked += attempt() == 0;
    printf("%s worked %d times\n", call, worked);
    return 0;
}
