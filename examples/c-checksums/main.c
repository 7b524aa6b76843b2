/* A post-processing extension in plain C: checks a download against its .sfv files.
 * It needs no SDK. The event is in the environment, and the answer is stdout and the exit code. */

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

enum { SUCCESS = 93, FAILURE = 94, NONE = 95 };
enum { PATH_BYTES = 4096, SUM_DIGITS = 8, MAX_DEPTH = 32 };

static unsigned intact, damaged, unreadable;
static uint32_t crc_table[256];

/* A stranger chose the name: a line break or "[NZB]" in it must not start a directive. */
static void report(const char *level, const char *name, const char *what) {
    printf("[%s] ", level);
    for (; *name; name++)
        putchar(iscntrl((unsigned char)*name) || strncmp(name, "[NZB]", 5) == 0 ? '?' : *name);
    printf(": %s\n", what);
}

static void report_unreadable(const char *path, int error) {
    report("ERROR", path, strerror(error));
    unreadable++;
}

static void fill_crc_table(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = crc & 1 ? 0xEDB88320 ^ crc >> 1 : crc >> 1;
        crc_table[byte] = crc;
    }
}

static uint32_t crc_of(FILE *file) {
    static unsigned char buffer[1 << 18];
    uint32_t crc = 0xFFFFFFFF;
    for (size_t length; (length = fread(buffer, 1, sizeof buffer, file)) > 0;)
        for (size_t i = 0; i < length; i++)
            crc = crc_table[(crc ^ buffer[i]) & 0xFF] ^ crc >> 8;
    return ~crc;
}

/* The caller frees the path. */
static char *join(const char *folder, const char *name) {
    size_t size = strlen(folder) + strlen(name) + 2;
    char *path = malloc(size);
    if (!path) {
        puts("[ERROR] Out of memory");
        exit(FAILURE);
    }
    snprintf(path, size, "%s/%s", folder, name);
    return path;
}

static void check_file(const char *path, const char *name, uint32_t expected) {
    FILE *file = fopen(path, "rb");
    if (!file) {
        if (errno == ENOENT)
            report("DETAIL", name, "not here");
        else
            report_unreadable(path, errno);
        return;
    }
    uint32_t crc = crc_of(file);
    if (ferror(file)) {
        report_unreadable(path, errno);
    } else if (crc == expected) {
        report("DETAIL", name, "intact");
        intact++;
    } else {
        report("ERROR", name, "wrong checksum");
        damaged++;
    }
    fclose(file);
}

static size_t trim_end(char *text) {
    size_t length = strlen(text);
    while (length > 0 && isspace((unsigned char)text[length - 1]))
        text[--length] = '\0';
    return length;
}

/* A line is a name, white space and eight hex digits. Comments start with a semicolon. */
static void check_line(const char *folder, char *line) {
    if (strncmp(line, "\xEF\xBB\xBF", 3) == 0)
        line += 3;
    size_t length = trim_end(line);
    if (line[0] == ';' || length < SUM_DIGITS + 2)
        return;
    char *sum = line + length - SUM_DIGITS;
    if (!isspace((unsigned char)sum[-1]) || strspn(sum, "0123456789abcdefABCDEF") != SUM_DIGITS)
        return;
    sum[-1] = '\0';
    trim_end(line);
    for (char *slash = line; (slash = strchr(slash, '\\'));)
        *slash = '/';
    if (strncmp(line, "../", 3) == 0 || strstr(line, "/../")) {
        report("WARNING", line, "passed over, because it may lead out of the download");
        return;
    }
    char *path = join(folder, line);
    check_file(path, line, strtoul(sum, NULL, 16));
    free(path);
}

static void check_list(const char *folder, const char *path) {
    static char line[PATH_BYTES];
    FILE *list = fopen(path, "r");
    if (!list) {
        report_unreadable(path, errno);
        return;
    }
    while (fgets(line, sizeof line, list))
        check_line(folder, line);
    if (ferror(list))
        report_unreadable(path, errno);
    fclose(list);
}

static void check_folder(const char *folder, int depth) {
    DIR *entries = opendir(folder);
    if (!entries) {
        if (errno != ENOENT)
            report_unreadable(folder, errno);
        return;
    }
    for (struct dirent *entry; (entry = readdir(entries));) {
        if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
            continue;
        const char *ending = strrchr(entry->d_name, '.');
        char *path = join(folder, entry->d_name);
        struct stat status;
        if (lstat(path, &status) != 0)
            report_unreadable(path, errno);
        else if (S_ISDIR(status.st_mode) && depth < MAX_DEPTH)
            check_folder(path, depth + 1);
        else if (S_ISREG(status.st_mode) && ending && strcasecmp(ending, ".sfv") == 0)
            check_list(folder, path);
        free(path);
    }
    closedir(entries);
}

static int variable_is(const char *name, const char *value) {
    const char *found = getenv(name);
    return found && strcasecmp(found, value) == 0;
}

int main(void) {
    /* The daemon shows each line as it comes. */
    setvbuf(stdout, NULL, _IOLBF, 0);
    const char *directory = getenv("NZBPP_DIRECTORY");
    if (!directory) {
        puts("[ERROR] This is a post-processing extension: start it with `nzbox run`, or from NZBGet");
        return FAILURE;
    }
    if (!variable_is("NZBPP_TOTALSTATUS", "SUCCESS")) {
        puts("[INFO] Skipped: the download did not succeed");
        return NONE;
    }

    fill_crc_table();
    check_folder(directory, 0);
    if (intact + damaged + unreadable == 0) {
        puts("[INFO] Skipped: no file here has a checksum");
        return NONE;
    }
    printf("[INFO] %u intact, %u damaged, %u unreadable\n", intact, damaged, unreadable);
    if (damaged && variable_is("NZBPO_MARKBAD", "yes"))
        puts("[NZB] MARK=BAD");
    return damaged || unreadable ? FAILURE : SUCCESS;
}
