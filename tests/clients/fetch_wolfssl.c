/* fetch_wolfssl CA PORT NAME: prints the answer to GET / from 127.0.0.1:PORT, verified as NAME. */
#include <wolfssl/options.h>

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wolfssl/ssl.h>

int main(int argc, char **argv) {
    static const char request[] = "GET / HTTP/1.0\r\n\r\n";
    if (argc != 4) {
        return 2;
    }
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons((uint16_t)atoi(argv[2]))};
    to.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int tcp = socket(AF_INET, SOCK_STREAM, 0);

    wolfSSL_Init();
    WOLFSSL_CTX *context = wolfSSL_CTX_new(wolfSSLv23_client_method());
    if (wolfSSL_CTX_load_verify_locations(context, argv[1], NULL) != WOLFSSL_SUCCESS) {
        fprintf(stderr, "the CA is refused\n");
        return 1;
    }
    WOLFSSL *tls = wolfSSL_new(context);
    wolfSSL_set_fd(tls, tcp);
    wolfSSL_UseSNI(tls, WOLFSSL_SNI_HOST_NAME, argv[3], (unsigned short)strlen(argv[3]));
    wolfSSL_check_domain_name(tls, argv[3]);
    if (connect(tcp, (struct sockaddr *)&to, sizeof to) != 0 ||
        wolfSSL_write(tls, request, sizeof request - 1) <= 0) {
        fprintf(stderr, "%s\n", wolfSSL_ERR_reason_error_string((unsigned long)wolfSSL_get_error(tls, 0)));
        return 1;
    }
    char answer[4096];
    for (int count; (count = wolfSSL_read(tls, answer, sizeof answer)) > 0;) {
        fwrite(answer, 1, (size_t)count, stdout);
    }
    return 0;
}
