/* A user's program for the C interface of rxn 0.1.0. It prints run 2 of gene.rxn with seed 1. */
#include <stdio.h>
#include "gene.h"

int main(void) {
    double times[] = {0, 2, 4, 6, 8}, samples[5 * GENE_COLUMNS];
    gene_settings settings = {0};
    gene_outcome outcome;
    if (gene_set(&settings, "make", 6) != GENE_OK || gene_set(&settings, "none", 1) != GENE_BAD_ARGUMENT) return 1;
    if (gene_run(&settings, 1, 2, times, 5, samples, &outcome) != GENE_OK) return 2;
    printf("version %d, %ld firings, stopped at %g\n", GENE_INTERFACE_VERSION, (long)outcome.firings, outcome.stop_time);
    for (size_t name = 0; name < GENE_NAMES; name++) {
        printf("%s", gene_name(name));
        for (int n = 0; n < 5; n++) printf(" %g", samples[n * GENE_COLUMNS + gene_column(gene_name(name))]);
        printf("\n");
    }
    settings.max_firings = 1;
    int code = gene_run(&settings, 1, 2, times, 5, samples, &outcome);
    if (code != GENE_TOO_MANY_FIRINGS || !gene_message(code) || isnan(outcome.fault_time) || outcome.culprit) return 3;
    return 0;
}
