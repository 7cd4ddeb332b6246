# Writes regressions from R's datasets, MASS and robustbase as CSV files, with the response last.
#     Rscript bench/real_regressions.R FOLDER
suppressMessages({library(robustbase); library(MASS)})
folder <- commandArgs(TRUE)[1]
models <- list(
  aircraft = Y ~ ., airmay = Y ~ ., alcohol = logSolubility ~ ., bushfire = V1 ~ .,
  coleman = Y ~ ., delivery = delTime ~ ., education = Y ~ X1 + X2 + X3, hbk = Y ~ .,
  heart = clength ~ ., milk = X1 ~ ., phosphor = plant ~ ., pulpfiber = Y1 ~ X1 + X2 + X3 + X4,
  salinity = Y ~ ., starsCYG = log.light ~ ., telef = Calls ~ ., toxicity = toxicity ~ .,
  wagnerGrowth = y ~ PA + GPA + HS + GHS + Period, wood = y ~ .,
  Boston = log(medv) ~ ., UScrime = y ~ ., hills = time ~ ., Pima.tr = glu ~ . - type,
  cpus = log(perf) ~ syct + mmin + mmax + cach + chmin + chmax,
  birthwt = bwt ~ age + lwt + factor(race) + smoke + ptl + ht + ui + ftv,
  UScereal = calories ~ protein + fat + sodium + fibre + carbo + sugars + potassium,
  Cars93 = Price ~ MPG.city + EngineSize + Horsepower + RPM + Length + Wheelbase + Width + Weight,
  fgl = RI ~ . - type,
  stackloss = stack.loss ~ ., mtcars = mpg ~ ., swiss = Fertility ~ ., longley = Employed ~ .,
  LifeCycleSavings = sr ~ ., attitude = rating ~ ., state.x77 = Murder ~ .,
  airquality = log(Ozone) ~ ., USJudgeRatings = RTEN ~ ., rock = log(perm) ~ ., quakes = mag ~ .,
  Pima.te = glu ~ . - type, crabs = BD ~ . - index, road = deaths ~ ., petrol = Y ~ . - No,
  survey = Height ~ Sex + Wr.Hnd + NW.Hnd + Pulse + Age, Melanoma = log(thickness) ~ .,
  cement = y ~ ., Rubber = loss ~ ., whiteside = Gas ~ Insul * Temp, cats = Hwt ~ Sex * Bwt,
  iris = Sepal.Length ~ ., trees = Volume ~ ., USArrests = Murder ~ ., freeny = y ~ .,
  ChickWeight = log(weight) ~ Time * Diet, Seatbelts = log(drivers) ~ kms + PetrolPrice + law + rear,
  CrohnD = BMI ~ nrAdvE + height + country + sex + age + treat, foodstamp = income ~ .,
  radarImage = Band.1 ~ ., ambientNOxCH = log(ad) ~ ba + ef + la + lu + re + ri + se + si + st + su
)
for (name in names(models)) {
  suppressWarnings(data(list = name))
  frame <- model.frame(models[[name]], as.data.frame(get(name)))
  table <- cbind(model.matrix(terms(frame), frame)[, -1], model.response(frame))
  write.table(table, file.path(folder, paste0(name, ".csv")), sep = ",",
              row.names = FALSE, col.names = FALSE)
}
