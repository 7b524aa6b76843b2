/* Counts the lines, words and bytes of the request's body. */
#include <ctype.h>
#include <stdio.h>

int main(void) {
    unsigned long lines = 0, words = 0, bytes = 0;
    for (int before = ' ', c; (c = getchar()) != EOF; before = c) {
        lines += c == '\n';
        words += isspace(before) && !isspace(c);
        bytes++;
    }
    if (bytes == 0) {
        puts("{\"code\": \"word_tools.no_text\", \"error\": \"send the text as the body\", \"statuscode\": 400}");
        return 1;
    }
    printf("{\"lines\": %lu, \"words\": %lu, \"bytes\": %lu}\n", lines, words, bytes);
    return 0;
}
