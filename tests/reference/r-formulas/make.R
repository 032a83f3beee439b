# Writes what R's model frames give for each line of terms.txt: Rscript make.R
suppressMessages({library(splines); library(rms)})
icuSetCollate(locale = "en_US")
options(contrasts = c("contr.treatment", "contr.poly"))
data <- read.csv("data.csv", stringsAsFactors = TRUE, colClasses = c(entry = "Date", birth = "Date"))
data$stage <- ordered(data$stage, c("low", "mid", "high"))
probe <- rbind(1, sin(seq_len(nrow(data))))  # two weighted sums stand for each column
lines <- sapply(readLines("terms.txt"), function(terms) {
  frame <- suppressWarnings(model.frame(as.formula(paste("~", terms)), data, drop.unused.levels = TRUE))
  x <- model.matrix(attr(frame, "terms"), frame)
  answer <- list(terms = jsonlite::unbox(terms), names = colnames(x), sums = unname(probe %*% x))
  jsonlite::toJSON(answer, digits = I(12))
})
writeLines(lines, "expected.jsonl")
