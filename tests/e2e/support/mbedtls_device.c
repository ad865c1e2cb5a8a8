/* Usage: PORT. Runs the manual's lines with P-256 as the only curve, and prints the answer. */
#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/error.h>
#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>
#include <stdio.h>
#include <stdlib.h>

static const unsigned char ca_pem[] =
#include "ca.inc"
    ;

static int checked(int outcome) {
    if (outcome >= 0) return outcome;
    char cause[200];
    mbedtls_strerror(outcome, cause, sizeof cause);
    fprintf(stderr, "%s\n", cause);
    exit(1);
}

int main(int count, char **words) {
    static const mbedtls_ecp_group_id curves[] = {MBEDTLS_ECP_DP_SECP256R1, MBEDTLS_ECP_DP_NONE};
    mbedtls_entropy_context entropy;
    mbedtls_ctr_drbg_context random;
    mbedtls_x509_crt ca;
    mbedtls_ssl_config settings;
    mbedtls_ssl_context tls;
    mbedtls_net_context tcp;
    if (count != 2) return 2;

    mbedtls_entropy_init(&entropy);
    mbedtls_ctr_drbg_init(&random);
    checked(mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0));
    mbedtls_x509_crt_init(&ca);

    mbedtls_ssl_config_init(&settings);
    checked(mbedtls_ssl_config_defaults(&settings, MBEDTLS_SSL_IS_CLIENT, MBEDTLS_SSL_TRANSPORT_STREAM, 0));
    mbedtls_ssl_conf_rng(&settings, mbedtls_ctr_drbg_random, &random);
    mbedtls_ssl_conf_curves(&settings, curves);

    mbedtls_net_init(&tcp);
    checked(mbedtls_net_connect(&tcp, "127.0.0.1", words[1], MBEDTLS_NET_PROTO_TCP));
    mbedtls_ssl_init(&tls);
#include "manual.inc"

    unsigned char answer[1024];
    fwrite(answer, 1, checked(mbedtls_ssl_read(&tls, answer, sizeof answer)), stdout);
    return 0;
}
