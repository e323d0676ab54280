"""Draw one drop of a surface's link and one of a cell-free network, for their pages.

python -m benchmarks.drops
"""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.diagrams import BLUE, FIGURES, GREEN, GREY, RED
from pagnn_lightning.radio import Deployment, Surface
from pagnn_lightning.radio.draws import Draws


def from_above() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    return figure, figure.add_subplot(xlabel="x (m)", ylabel="y (m)")


def surface() -> Figure:
    """Each user's direct path is grey, and its paths over the surface are green."""
    link, (figure, axes) = Surface(), from_above()
    users = link.draw_places(Draws((0,), [0]), users=3)[0, :, :2].tolist()
    station = link.base_station_m[:2]
    for user in users:
        axes.plot(*zip(station, user, strict=True), color=GREY)
        axes.plot(*zip(station, (0, 0), user, strict=True), color=GREEN, linewidth=1)
    axes.plot([0, 0], [-6, 6], color=GREEN, linewidth=6, label="Surface")
    axes.plot(*station, "^", color=BLUE, markersize=10, label="Base station")
    axes.plot(*zip(*users, strict=True), "o", color=RED, label="Users")
    figure.legend(loc="outside right upper")
    return figure


def cell_free() -> Figure:
    """A line joins each user to its strongest site, and its number is its pilot."""
    drop, (figure, axes) = Deployment().draw(Draws((0,), [0]), sites=8, users=8), from_above()
    sites, users = drop.sites_m[0], drop.users_m[0]
    for number, site in enumerate(drop.gains_db[0].argmax(0)):
        axes.plot(*zip(sites[site].tolist(), users[number].tolist(), strict=True), color=GREY)
        x, y = users[number].tolist()
        axes.annotate(str(number % 4), (x, y), (4, 4), textcoords="offset points")
    axes.plot(*sites.T, "^", color=BLUE, markersize=9, label="Sites")
    axes.plot(*users.T, "o", color=RED, label="Users")
    axes.set(xlim=(-200, 200), ylim=(-200, 200))
    figure.legend(loc="outside right upper")
    return figure


if __name__ == "__main__":
    for draw in (surface, cell_free):
        draw().savefig(FIGURES / f"{draw.__name__}.png", dpi=110)
