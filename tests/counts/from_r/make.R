# Writes the files in this folder. They were saved by R 4.2.
voles <- data.frame(
  date = as.Date("2020-04-28") + c(0, 7, 0, 7), site = factor(c("Å", "Å", "B", "B")), vole = c(3L, NA, 0L, 9L),
  rain = c(0.5, NA, 2, 1), note = c("wet", NA, "", ""), fed = c(TRUE, NA, FALSE, TRUE)
)
class(voles) <- c("tbl_df", "tbl", "data.frame")
saveRDS(voles, "voles.rds")
saveRDS(voles, "voles_xz.rds", compress = "xz", version = 2)
saveRDS(voles, "voles_text.rds", ascii = TRUE, compress = FALSE)
saveRDS(data.frame(time = 0:1, prey = 5:6, time = c(0, 2), pred = 1:2, check.names = FALSE), "twins.rds")

hare <- ts(c(30, 47, 70), start = 1900)
both <- ts(cbind(hare = c(30, 47, 70), lynx = c(4, 6, NA)), start = c(1900, 2), frequency = 4)
jars <- data.frame(when = as.POSIXct("2024-03-01 06:00", tz = "UTC") + 3600 * c(0, 12), algae = c(1.5, 2))
study <- list(jars = jars, title = "Spring", double = function(x) 2 * x)
years <- matrix(1:6, 2, dimnames = list(c("hare", "lynx"), 2001:2003))
save(hare, both, study, years, file = "study.rda")
