"""Usage: PORT KEY ROUND. Writes twenty points with InfluxDB's own client."""

import sys

from influxdb import InfluxDBClient

port, key, round_number = sys.argv[1:]
client = InfluxDBClient("127.0.0.1", int(port), "agent", key, "plant", ssl=True, verify_ssl="certs/ca.pem", retries=1)
for number in range(20):
    client.write_points([{"measurement": "points", "time": 100 * int(round_number) + number, "fields": {"value": 1.0}}])
