/* Usage: CA_FILE PORT REQUEST. Sends the request to 127.0.0.1 over TLS 1.3, and prints the answer. */
#include <wolfssl/options.h>

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wolfssl/ssl.h>

int main(int count, char **words) {
    if (count != 4) return 2;
    struct sockaddr_in box = {AF_INET, htons(atoi(words[2])), {htonl(INADDR_LOOPBACK)}, {0}};
    int tcp = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(tcp, (struct sockaddr *)&box, sizeof box)) return 1;

    wolfSSL_Init();
    WOLFSSL_CTX *settings = wolfSSL_CTX_new(wolfTLSv1_3_client_method());
    wolfSSL_CTX_load_verify_locations(settings, words[1], NULL);
    WOLFSSL *tls = wolfSSL_new(settings);
    wolfSSL_set_fd(tls, tcp);
    wolfSSL_check_domain_name(tls, "127.0.0.1");

    char answer[1024];
    int length = wolfSSL_write(tls, words[3], strlen(words[3]));
    if (length > 0) length = wolfSSL_read(tls, answer, sizeof answer);
    if (length <= 0) {
        fprintf(stderr, "%s\n", wolfSSL_ERR_reason_error_string(wolfSSL_get_error(tls, length)));
        return 1;
    }
    fwrite(answer, 1, length, stdout);
    return 0;
}
