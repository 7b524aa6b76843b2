// Starts a program for which some system calls fail: refuse CALL=ERROR... PROGRAM ARGUMENT...

#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>

struct step { unsigned short code; unsigned char if_true, if_false; unsigned value; };
enum { LOAD = 0x20, JUMP_IF_EQUAL = 0x15, RETURN = 0x06, FAIL = 0x50000, ALLOW = 0x7fff0000, FILTER_MODE = 2 };

int main(int count, char **words) {
    struct step steps[2 * count + 2];
    unsigned length = 0, call, error;
    steps[length++] = (struct step){LOAD, 0, 0, 0};
    while (*++words && sscanf(*words, "%u=%u", &call, &error) == 2) {
        steps[length++] = (struct step){JUMP_IF_EQUAL, 0, 1, call};
        steps[length++] = (struct step){RETURN, 0, 0, FAIL | error};
    }
    steps[length++] = (struct step){RETURN, 0, 0, ALLOW};
    struct { unsigned short length; struct step *steps; } filter = {length, steps};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, FILTER_MODE, &filter) == 0)
        execv(*words, words);
    perror("refuse");
    return 1;
}
