"""
From county means to a smooth map
=================================

Each county reports only the mean over its area. The model takes that literally, so the smooth map
gives each county's mean back. The same model then predicts the means of other polygons.
"""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely

from sklearn_frk import FRKRegressor
from sklearn_frk.plotting import plot_prediction, plot_std

CRS = "EPSG:3035"

rng = np.random.default_rng(0)
country = shapely.Point(4e6, 3e6).buffer(1e5).union(shapely.Point(4.1e6, 3.04e6).buffer(7e4))
samples = gpd.GeoSeries([country], crs=CRS).sample_points(20_000, rng=0).explode(ignore_index=True)
counties = samples.sample(70, random_state=0).voronoi_polygons().intersection(country)

waves = rng.normal(0, 4e-5, (2, 60))
phases = rng.uniform(0, 7, 60)
truth = 10 + np.cos(samples.get_coordinates().to_numpy() @ waves + phases).sum(axis=1) / 3
means = np.array([truth[samples.within(county)].mean() for county in counties])

model = FRKRegressor(noise_variance=0).fit(counties, means)
print(f"The counties' means come back to within {abs(model.predict(counties) - means).max():.0e}.")
catchment = gpd.GeoSeries([shapely.Point(4.05e6, 3.02e6).buffer(3e4)], crs=CRS)
mean, std = model.predict(catchment, return_std=True)
actual = truth[samples.within(catchment[0])].mean()
print(f"The circle's mean is {mean[0]:.2f} ± {std[0]:.2f}, and truly {actual:.2f}.")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.1), sharex=True, sharey=True, layout="compressed")
plot_prediction(model, region=counties, ax=axes[1]).set_title("The smooth map")
plot_std(model, region=counties, ax=axes[2]).set_title("Its standard error")
low, high = axes[1].collections[0].get_clim()
gpd.GeoDataFrame(geometry=counties).plot(means, vmin=low, vmax=high, ax=axes[0])
catchment.boundary.plot(color="white", ax=axes[1])
axes[0].set_title("County means")
for ax in axes:
    ax.set_axis_off()
plt.show()
