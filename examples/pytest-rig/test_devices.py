from device import Thermostat


def thermostat(jarkeeper, name):
    return Thermostat(jarkeeper.jar(name).proxy_url, jarkeeper.ca_path)


def test_each_device_has_its_own_account(jarkeeper):
    for number in range(1, 21):
        device = thermostat(jarkeeper, f"dev{number}")
        assert device.fetch_settings() == f"settings of dev{number}"


def test_a_device_outlives_its_session(jarkeeper):
    device, jar = thermostat(jarkeeper, "dev1"), jarkeeper.jar("dev1")
    device.fetch_settings()
    assert jar.advance_clock(2 * 3600) == ["__Host-sid"]
    assert device.fetch_settings() == "settings of dev1"
    assert [request.method for request in jar.history()].count("POST") == 2


def test_a_device_retries_through_a_short_outage(jarkeeper):
    jar = jarkeeper.jar("dev7")
    jar.fault(path="/api", status=503, times=2)
    assert thermostat(jarkeeper, "dev7").fetch_settings() == "settings of dev7"
    own_requests = [request for request in jar.history() if request.parent is None]
    assert [request.status for request in own_requests] == [503, 503, 200]


def test_one_device_gives_up_while_the_others_go_on(jarkeeper):
    jarkeeper.jar("dev7").fault(drop=True)
    assert thermostat(jarkeeper, "dev7").fetch_settings() is None
    assert thermostat(jarkeeper, "dev8").fetch_settings() == "settings of dev8"
