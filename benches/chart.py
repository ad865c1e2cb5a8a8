"""A bar chart in SVG."""

LEFT, WIDTH, BAR = 380, 400, 15


def bars(groups: dict[str, dict[str, float]], names: list[str]) -> str:
    """One group of bars for each workload, scaled to its own longest. The first name stands out."""
    parts, y = ['<text x="10" y="22" font-weight="bold">CPU per request, µs (shorter is better)</text>'], 38
    for title, figures in groups.items():
        parts.append(f'<text x="10" y="{y + 11}" font-weight="bold">{title}</text>')
        for name in filter(figures.__contains__, names):
            length, colour = figures[name] / max(figures.values()) * WIDTH, "#0b6bcb" if name == names[0] else "#aab2bd"
            parts.append(f'<text x="{LEFT - 6}" y="{y + 11}" text-anchor="end">{name}</text>')
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="{BAR - 2}" fill="{colour}"/>')
            parts.append(f'<text x="{LEFT + length + 6:.0f}" y="{y + 11}">{figures[name]:,.0f}</text>')
            y += BAR
        y += 12
    size = f'width="{LEFT + WIDTH + 70}" height="{y}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([opening, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])
