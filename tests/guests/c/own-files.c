// Opens its own files by relative paths, as a native extension may.
#include <dirent.h>
#include <stdio.h>
#include <string.h>

int main(void) {
    const char *paths[] = {"data.txt", "lib/more.txt", "./lib/../data.txt", "missing.txt", "/etc/passwd"};
    for (size_t i = 0; i < sizeof paths / sizeof *paths; i++) {
        char line[64] = "none";
        FILE *file = fopen(paths[i], "r");
        if (file && !fgets(line, sizeof line, file)) return 94;
        puts(line);
    }
    DIR *folder = opendir(".");
    for (struct dirent *entry; folder && (entry = readdir(folder));) {
        if (strstr(entry->d_name, ".txt")) printf("listed %s\n", entry->d_name);
    }
    return 93;
}
