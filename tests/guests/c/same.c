/* The same as src/bin/same.rs, as a WASI preview 1 module. */
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    char junk[4096];
    printf("[INFO] %s, %s\n", getenv("NZBPO_GREETING"), getenv("NZBPP_NZBNAME"));
    snprintf(junk, sizeof junk, "%s/junk.txt", getenv("NZBPP_DIRECTORY"));
    if (remove(junk) != 0) {
        puts("[WARNING] nothing to do");
        exit(95);
    }
    puts("[NZB] NZBPR_Removed=1");
    return 93;
}
