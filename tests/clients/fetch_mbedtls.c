/* fetch_mbedtls CA PORT NAME: prints the answer to GET / from 127.0.0.1:PORT, verified as NAME. */
#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/error.h>
#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>
#include <stdio.h>
#include <stdlib.h>

static void check(int result) {
    if (result < 0) {
        char text[200];
        mbedtls_strerror(result, text, sizeof text);
        fprintf(stderr, "%s\n", text);
        exit(1);
    }
}

int main(int argc, char **argv) {
    static const unsigned char request[] = "GET / HTTP/1.0\r\n\r\n";
    mbedtls_entropy_context entropy;
    mbedtls_ctr_drbg_context random;
    mbedtls_x509_crt ca;
    mbedtls_net_context net;
    mbedtls_ssl_config config;
    mbedtls_ssl_context tls;
    if (argc != 4) {
        return 2;
    }
    mbedtls_entropy_init(&entropy);
    mbedtls_ctr_drbg_init(&random);
    mbedtls_x509_crt_init(&ca);
    mbedtls_net_init(&net);
    mbedtls_ssl_config_init(&config);
    mbedtls_ssl_init(&tls);

    check(mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0));
    check(mbedtls_x509_crt_parse_file(&ca, argv[1]));
    check(mbedtls_ssl_config_defaults(&config, MBEDTLS_SSL_IS_CLIENT, MBEDTLS_SSL_TRANSPORT_STREAM,
                                      MBEDTLS_SSL_PRESET_DEFAULT));
    mbedtls_ssl_conf_ca_chain(&config, &ca, NULL);
    mbedtls_ssl_conf_rng(&config, mbedtls_ctr_drbg_random, &random);
    check(mbedtls_ssl_setup(&tls, &config));
    check(mbedtls_ssl_set_hostname(&tls, argv[3]));
    check(mbedtls_net_connect(&net, "127.0.0.1", argv[2], MBEDTLS_NET_PROTO_TCP));
    mbedtls_ssl_set_bio(&tls, &net, mbedtls_net_send, mbedtls_net_recv, NULL);
    check(mbedtls_ssl_write(&tls, request, sizeof request - 1));

    unsigned char answer[4096];
    for (int count; (count = mbedtls_ssl_read(&tls, answer, sizeof answer)) > 0;) {
        fwrite(answer, 1, (size_t)count, stdout);
    }
    return 0;
}
