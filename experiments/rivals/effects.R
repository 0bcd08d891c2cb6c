# Rscript effects.R METHOD COUNTS SHEET OUT: each condition against the sheet's first.
# Prints the seconds that the method took, without reading and writing.
arguments <- commandArgs(TRUE)
method <- arguments[1]
counts <- as.matrix(read.delim(arguments[2], row.names = 1, check.names = FALSE))
sheet <- read.delim(arguments[3], row.names = 1, colClasses = "character")
condition <- factor(sheet$condition, unique(sheet$condition))
design <- model.matrix(~condition)
others <- 2:nlevels(condition)
suppressMessages(library(switch(method, mashr = "mashr", DESeq2 = "DESeq2", "edgeR"), character.only = TRUE))
set.seed(0)

voomed <- function(design) {
  eBayes(lmFit(voom(calcNormFactors(DGEList(counts)), design), design))
}
bound <- function(tables, change, doubt) {
  list(sapply(tables, `[[`, change), sapply(tables, `[[`, doubt))
}
methods <- list(
  edgeR = function() {
    fit <- glmQLFit(estimateDisp(calcNormFactors(DGEList(counts)), design), design)
    bound(lapply(others, function(k) glmQLFTest(fit, coef = k)$table), "logFC", "PValue")
  },
  voom = function() {
    # mashr may live in another R, so it gets voom's means and errors through files.
    means <- voomed(model.matrix(~ 0 + condition))
    saveRDS(list(means$coefficients, means$stdev.unscaled * sqrt(means$s2.post)), paste0(arguments[2], ".rds"))
    fit <- voomed(design)
    list(fit$coefficients[, others], fit$p.value[, others])
  },
  DESeq2 = function() {
    fit <- DESeq(DESeqDataSetFromMatrix(round(counts), data.frame(condition = factor(as.integer(condition))), ~condition), quiet = TRUE)
    bound(lapply(resultsNames(fit)[others], function(name) results(fit, name = name)), "log2FoldChange", "pvalue")
  },
  mashr = function() {
    voom <- readRDS(paste0(arguments[2], ".rds"))
    data <- mash_update_data(mash_set_data(voom[[1]], voom[[2]]), ref = 1)
    strong <- head(order(-apply(abs(data$Bhat / data$Shat), 1, max)), 1000)
    learned <- cov_ed(data, cov_pca(data, min(5, length(others)), strong), strong)
    fit <- mash(data, c(cov_canonical(data), learned), verbose = FALSE)
    list(get_pm(fit), get_lfsr(fit))
  }
)
seconds <- system.time(found <- methods[[method]]())[["elapsed"]]
table <- data.frame(
  id = rownames(counts),
  contrast = rep(paste(levels(condition)[others], "-", levels(condition)[1]), each = nrow(counts)),
  log2_fold_change = c(found[[1]]),
  lfsr = c(found[[2]])
)
write.table(table, arguments[4], sep = "\t", quote = FALSE, row.names = FALSE)
cat("\n", seconds, "\n")
