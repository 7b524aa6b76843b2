// Connects to a host by its name, and prints what the server says first: lookup HOST PORT

#include <netdb.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

int main(int count, char **words) {
    struct addrinfo wanted = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_ADDRCONFIG}, *found;
    int error = count == 3 ? getaddrinfo(words[1], words[2], &wanted, &found) : EAI_NONAME;
    if (error) return printf("%s\n", gai_strerror(error)), 1;
    for (; found; found = found->ai_next) {
        char greeting[100] = "";
        int server = socket(found->ai_family, SOCK_STREAM, 0);
        if (connect(server, found->ai_addr, found->ai_addrlen) == 0 && read(server, greeting, 99) > 0)
            return puts(greeting), 0;
    }
    return puts("no connection"), 1;
}
